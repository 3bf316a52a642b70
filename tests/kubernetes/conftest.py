import os

# These tests make and delete things on a cluster, so they exist only once one has been named. Their fixtures
# need the `deploy` extra, which the other tests do without.
if os.environ.get("KRESERVOIR_TEST_KUBECONFIG"):
    from tests.kubernetes.fixtures import _report, brokers, kafka, namespace, traffic, values  # noqa: F401
else:
    collect_ignore_glob = ["test_*.py"]
