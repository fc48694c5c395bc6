#!/bin/sh
# Run a command with the token that Grafana's data source expects in its environment.
set -eu
GRAFANA_INFLUX_TOKEN=$(cat "${STACK_DIR}/grafana/token")
export GRAFANA_INFLUX_TOKEN
exec "$@"
