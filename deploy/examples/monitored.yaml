# Values to add for kube-prometheus-stack, installed as the release "monitoring".
podMonitor:
  enabled: true
  labels: {release: monitoring}
alerts:
  enabled: true
  labels: {release: monitoring}
dashboard:
  enabled: true
