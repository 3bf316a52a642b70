"""Logs in to Amazon MSK with IAM, which is OAUTHBEARER with tokens from AWS's signer."""

import os
import re
from collections.abc import Callable, Mapping

from kreservoir.core.errors import BadSettings, Failure

_REGION_IN_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")


def token_source(bootstrap: str, properties: Mapping[str, str]) -> Callable[[str], tuple[str, float]]:
    """Return an `oauth_cb`, which returns a token and its expiry time in epoch seconds."""
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider as signer  # type: ignore[import-untyped]
    except ImportError:
        raise BadSettings("MSK IAM needs AWS's signer: pip install 'kreservoir[msk]'") from None
    region = _region(bootstrap, properties)

    # MSK refuses to renew a login whose session name, and so whose principal, has changed. A pod's web
    # identity would otherwise get a new session name with each token.
    session = properties.get("aws.role.session.name", "kreservoir")
    os.environ.setdefault("AWS_ROLE_SESSION_NAME", "kreservoir")

    def token(_config: str) -> tuple[str, float]:
        try:
            if role := properties.get("aws.role.arn"):
                text, expiry_ms = signer.generate_auth_token_from_role_arn(region, role, session)
            elif profile := properties.get("aws.profile"):
                text, expiry_ms = signer.generate_auth_token_from_profile(region, profile)
            else:
                text, expiry_ms = signer.generate_auth_token(region)
            return text, expiry_ms / 1000
        except AttributeError:  # The signer raises this when it finds no credentials.
            remedy = "Give this process a role, or set -X aws.profile"
            raise Failure(f"MSK IAM found no AWS credentials. {remedy}") from None
        except Exception as error:
            raise Failure(f"MSK IAM could not sign a token: {error}") from None

    return token


def _region(bootstrap: str, properties: Mapping[str, str]) -> str:
    in_host = _REGION_IN_HOST.search(bootstrap)
    in_environment = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    region = properties.get("aws.region") or (in_host and in_host[1]) or in_environment
    if not region:
        raise BadSettings("MSK IAM needs the cluster's region: add -X aws.region=REGION, or set AWS_REGION")
    return region
