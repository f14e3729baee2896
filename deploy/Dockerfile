# Build from the top of the checkout: docker build -f deploy/Dockerfile .
FROM python:3.11-slim-bookworm AS build
COPY pyproject.toml constraints.txt README.md /source/
COPY daemon /source/daemon
COPY drivers /source/drivers
COPY simulators /source/simulators
# The optional libraries, as in: --build-arg EXTRAS=notify,opcua
ARG EXTRAS=
RUN python -m venv /opt/agewatch && \
    /opt/agewatch/bin/pip install --no-cache-dir -c /source/constraints.txt "/source${EXTRAS:+[$EXTRAS]}"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/agewatch /opt/agewatch
RUN useradd --system --uid 10001 --groups dialout agewatch && install -d -o agewatch /var/lib/agewatch
USER agewatch
ENV PATH=/opt/agewatch/bin:$PATH \
    AGEWATCH_CONFIG=/etc/agewatch/site.toml \
    AGEWATCH_DAEMON__DATA_DIR=/var/lib/agewatch
VOLUME /var/lib/agewatch
EXPOSE 8470
HEALTHCHECK CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8470/healthz')"]
ENTRYPOINT ["agewatch"]
CMD ["run"]
