"""The few rows that every case starts from, made through the API of the commit under test."""

from dataclasses import dataclass

from bench.neighbours.clients import Api
from nimbus.domain.limits.bucket import HIGHEST_LIMIT

PASSWORD = "a password for benchmarks"
_COLD_TENANTS = 200
# The longest tags that a contact may have, in characters of four bytes.
_LARGE_TAGS = [chr(0x1F400 + number) * 100 for number in range(100)]


@dataclass
class Tenant:
    """A workspace with a full key, two contacts, and a member who has two sessions and two keys."""

    id: str
    key: str
    small_contact_id: str
    large_contact_id: str
    member_id: str
    member_email: str
    member_tokens: list[str]
    member_keys: list[str]
    first_member_key_id: str


@dataclass
class Tenants:
    quiet: Tenant
    heavy: list[Tenant]
    cold_keys: list[str]


def log_in(api: Api, email: str) -> str:
    grant = api.call("POST auth/login/", body={"email": email, "password": PASSWORD})
    return str(grant["access_token"])


def _workspace(api: Api, operator: str) -> tuple[str, str]:
    terms = {"name": "bench", "tier": "enterprise"}
    home = api.call("POST operator/workspaces/", operator, terms)["id"]
    key = api.call(f"POST operator/workspaces/{home}/api-keys/", operator, {"name": "full"})
    return home, key["key"]


def _tenant(api: Api, operator: str) -> Tenant:
    home, key = _workspace(api, operator)
    limits = {"key_rate_limit": HIGHEST_LIMIT, "user_rate_limit": HIGHEST_LIMIT}
    api.call(f"PATCH operator/workspaces/{home}/", operator, limits)
    small = api.call("POST contacts/", key, {"email": "small@example.com", "company": "Example"})
    large = api.call("POST contacts/", key, {"email": "large@example.com", "tags": _LARGE_TAGS})
    email = f"{home}@example.com"
    user = api.call("POST operator/users/", operator, {"email": email, "password": PASSWORD})["id"]
    api.call(f"PUT operator/workspaces/{home}/members/{user}/", operator, {"role": "member"})
    tokens = [log_in(api, email) for _ in range(2)]
    terms = {"name": "member's", "scopes": ["contacts:read", "contacts:write"]}
    keys = [api.call("POST api-keys/", tokens[0], terms) for _ in range(2)]
    secrets = [each["key"] for each in keys]
    return Tenant(home, key, small["id"], large["id"], user, email, tokens, secrets, keys[0]["id"])


def create_tenants(api: Api, operator: str) -> Tenants:
    quiet, *heavy = (_tenant(api, operator) for _ in range(5))
    return Tenants(quiet, heavy, [_workspace(api, operator)[1] for _ in range(_COLD_TENANTS)])
