# Each file there is the output of `privconv dashboard --language flux` for a stream in configs/.
apiVersion: 1
providers:
  - name: privconv
    folder: privconv
    type: file
    options:
      path: /var/lib/grafana/dashboards
