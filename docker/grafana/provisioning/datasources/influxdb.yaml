# Give Grafana a token that reads only the sink's bucket: any viewer can send it any query.
apiVersion: 1
datasources:
  - name: privconv
    uid: privconv-influxdb
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    isDefault: true
    jsonData:
      version: Flux
      organization: privconv
      defaultBucket: dashboards
    secureJsonData:
      # Without braces Grafana expands it once, so a $ in the token stays.
      token: $GRAFANA_INFLUX_TOKEN
