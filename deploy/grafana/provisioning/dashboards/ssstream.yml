apiVersion: 1
providers:
  - name: ssstream
    type: file
    options:
      path: /var/lib/grafana/dashboards
