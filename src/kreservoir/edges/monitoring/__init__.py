"""What an operator sees of a process: logs, metrics and health checks."""
