"""Reading the certificates of both ends, and making the client's."""

import uuid
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from agewatch_drivers.settings import SettingError

_KEY_BITS = 2048
_PEM = b"-----BEGIN"
_MAKE = "Make a certificate and its key with: agewatch certificate"


class Credentials(NamedTuple):
    own: x509.Certificate
    key: rsa.RSAPrivateKey
    uri: str
    """The client's application URI, which servers compare with the one in its certificate."""
    server: x509.Certificate


def load_credentials(cert_file: Path | None, key_file: Path | None, server_cert_file: Path | None) -> Credentials:
    """Read the files, each PEM or DER, or raise a SettingError for the one at fault."""
    if not cert_file or not key_file:
        raise SettingError("key_file" if cert_file else "cert_file", f"is missing. {_MAKE}")
    if not server_cert_file:
        raise SettingError("server_cert_file", "is missing. Export the server's own certificate, and name that file.")
    own, data = _certificate("cert_file", cert_file), _read("key_file", key_file)
    try:
        load = serialization.load_pem_private_key if _PEM in data else serialization.load_der_private_key
        key = load(data, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise SettingError("key_file", f"is not an unencrypted private key in PEM or DER. {_MAKE}") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != own.public_key():
        raise SettingError("key_file", f"is not the key of cert_file. {_MAKE}")
    names = [name for one in own.extensions if isinstance(one.value, x509.SubjectAlternativeName) for name in one.value]
    uris = [name.value for name in names if isinstance(name, x509.UniformResourceIdentifier)]
    if not uris:
        raise SettingError("cert_file", f"names no application URI, which OPC UA needs. {_MAKE}")
    return Credentials(own, key, uris[0], _certificate("server_cert_file", server_cert_file))


def _read(setting: str, path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise SettingError(setting, f"cannot be read: {error.strerror}. Give it to the daemon's user.") from None


def _certificate(setting: str, path: Path) -> x509.Certificate:
    data = _read(setting, path)
    try:
        certificate = x509.load_pem_x509_certificate(data) if _PEM in data else x509.load_der_x509_certificate(data)
        key = certificate.public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise SettingError(setting, "is not a certificate in PEM or DER.") from None
    if not isinstance(key, rsa.RSAPublicKey) or key.key_size < _KEY_BITS:
        raise SettingError(setting, f"must have an RSA key of at least {_KEY_BITS} bits. Have a new one made.")
    return certificate


def fingerprint(certificate: x509.Certificate) -> str:
    """Return the thumbprint by which servers list a certificate. It is for people; trust compares the whole."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def make_certificate(host: str, days: int) -> tuple[x509.Certificate, bytes, bytes]:
    """Return a self-signed certificate for a client, the same as DER, and its key as PEM."""
    key, now = rsa.generate_private_key(65537, _KEY_BITS), datetime.now(UTC)
    name = x509.Name(
        [x509.NameAttribute(kind, "agewatch") for kind in (NameOID.COMMON_NAME, NameOID.ORGANIZATION_NAME)]
    )
    uri = x509.UniformResourceIdentifier(f"urn:agewatch:{uuid.uuid4()}")
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        # The server's clock may be behind.
        .not_valid_before(now - timedelta(days=2))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName([uri, x509.DNSName(host)]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate, certificate.public_bytes(serialization.Encoding.DER), pem
