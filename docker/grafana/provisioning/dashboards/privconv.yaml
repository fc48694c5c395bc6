# Each file there is written by: privconv dashboard configs/<file> --language flux --output <name>.json
apiVersion: 1
providers:
  - name: privconv
    folder: privconv
    type: file
    options:
      path: /var/lib/grafana/dashboards
