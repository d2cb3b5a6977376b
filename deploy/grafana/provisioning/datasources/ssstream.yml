apiVersion: 1
datasources:
  - name: Prometheus for ssstream
    # The dashboard refers to this.
    uid: ssstream-prometheus
    type: prometheus
    access: proxy
    url: $PROMETHEUS_URL
    jsonData:
      timeInterval: 2s
