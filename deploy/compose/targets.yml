- targets: ["emitter:9464"]
  labels: {role: emitter}
- targets: ["receiver:9465"]
  labels: {role: receiver}
