# Prometheus notices changes here by itself. The alerts need the role.
- targets: ["127.0.0.1:9464"]
  labels: {role: emitter}
- targets: ["127.0.0.1:9465"]
  labels: {role: receiver}
