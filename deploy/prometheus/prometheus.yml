# For the Compose file.
global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: kreservoir
    static_configs:
      - targets: ["sampler:9464"]
  - job_name: kreservoir-serve
    authorization: {credentials: demo}
    static_configs:
      - targets: ["serve:8080"]
