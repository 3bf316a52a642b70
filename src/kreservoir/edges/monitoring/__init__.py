"""The logs, metrics, health checks and progress bars through which an operator watches a process."""
