"""`agewatch certificate`."""

import os
import socket
from pathlib import Path
from typing import Annotated

import typer

from agewatch_drivers.errors import InputError
from agewatch_drivers.extras import missing_extra

app = typer.Typer()


@app.command()
def certificate(
    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="Where to write the two files.")] = Path(),
    years: Annotated[int, typer.Option(min=1, max=50, help="How long it is valid.")] = 20,
) -> None:
    """Make the certificate and the key with which agewatch proves itself to an OPC UA server."""
    if problem := missing_extra("opcua", "asyncua"):
        raise InputError(f"This command {problem}")
    from agewatch_drivers.opcua.certificates import fingerprint, make_certificate

    cert_file, key_file = folder.absolute() / "agewatch.der", folder.absolute() / "agewatch.key"
    made, der, pem = make_certificate(socket.gethostname().encode("idna").decode(), 365 * years)
    try:
        if cert_file.exists() or key_file.exists():
            raise InputError(f"{folder}: has a certificate or a key, which a server may trust. Name another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(key_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as output:
            output.write(pem)
        cert_file.write_bytes(der)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}. Name another folder.") from None
    print(f"Have the server trust {cert_file}, whose thumbprint is {fingerprint(made)}.")
    print("Export the server's own certificate, and add to the source:\n")
    print(f'cert_file = "{cert_file}"\nkey_file = "{key_file}"\nserver_cert_file = "server.der"')
