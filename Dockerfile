# Any glibc image with Python 3.11 or later and its venv module will do.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
# Any of avro, protobuf, json-schema, msk, parquet and web, separated by commas; or empty, for the smallest image.
ARG EXTRAS=all
WORKDIR /build
COPY deploy/constraints.txt pyproject.toml README.md LICENSE ./
COPY src src
RUN python3 -m venv /opt/kreservoir \
    && /opt/kreservoir/bin/pip install --no-cache-dir --constraint constraints.txt ".${EXTRAS:+[$EXTRAS]}" \
    && /opt/kreservoir/bin/pip uninstall --yes pip setuptools

FROM ${BASE}
LABEL org.opencontainers.image.title="kreservoir" \
      org.opencontainers.image.description="An exact, fair, fixed-size sample of every key in a Kafka topic." \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /opt/kreservoir /opt/kreservoir
# For --state-dir. Group 0 may write, because OpenShift picks the user and keeps that group.
RUN install --directory --owner=10001 --group=0 --mode=770 /var/lib/kreservoir
ENV PATH="/opt/kreservoir/bin:${PATH}" \
    KRESERVOIR_LISTEN=0.0.0.0:9464
USER 10001:10001
EXPOSE 9464
# No shell in between, so SIGTERM reaches Python.
ENTRYPOINT ["kreservoir"]
CMD ["run"]
