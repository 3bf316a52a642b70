apiVersion: 1
providers:
  - name: kreservoir
    type: file
    options:
      path: /etc/grafana/dashboards
