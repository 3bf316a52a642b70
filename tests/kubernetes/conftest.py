import os

# These tests make and delete things on a cluster, so they exist only once one has been named.
collect_ignore_glob = [] if os.environ.get("KRESERVOIR_TEST_KUBECONFIG") else ["test_*.py"]
