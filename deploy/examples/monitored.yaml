# Values that turn on scraping, alerts and the dashboard for kube-prometheus-stack. Add them to your other values.
# Replace "monitoring" with the name of your kube-prometheus-stack's Helm release.
podMonitor:
  enabled: true
  labels: {release: monitoring}
alerts:
  enabled: true
  labels: {release: monitoring}
dashboard:
  enabled: true
