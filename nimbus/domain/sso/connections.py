"""A workspace's connection to an identity provider: its settings, whom it admits, in which role."""

from collections.abc import Callable, Generator, Iterable, Mapping
from typing import Literal

from msgspec import Struct

from nimbus.domain.errors import quote
from nimbus.domain.ids import is_id
from nimbus.domain.public_urls import parse_url
from nimbus.domain.records import Workspace
from nimbus.domain.scopes import Role
from nimbus.domain.sso.identity import Identity, LoginRefused
from nimbus.domain.sso.presets import Vendor
from nimbus.domain.sso.saml_metadata import ProviderMetadata
from nimbus.domain.text import fold, parse_email, parse_line, split_list, trim

Protocol = Literal["saml", "oidc"]

MOST_CONNECTIONS = 10
ROLES: tuple[Role, ...] = ("admin", "member", "viewer")  # the highest first
RELY_ON_THE_PROVIDER = (
    "If the provider demands one, have the connection rely on it (trust_provider_mfa)."
)
_MOST_DOMAINS = _MOST_GROUPS = 100
_MOST_REDIRECT_URIS = 20


class Connection(Struct, frozen=True):
    id: str
    workspace_id: str
    type: Protocol
    created_at: float
    name: str = ""
    provider: Vendor = "other"
    domains: tuple[str, ...] = ()
    default_role: Role = "member"
    group_roles: dict[str, Role] = {}
    email_attribute: str | None = None
    groups_attribute: str | None = None
    trust_provider_mfa: bool = False
    redirect_uris: tuple[str, ...] = ()
    secret: bytes = b""  # sealed: our SAML key, or the client secret
    certificate: str = ""
    metadata: ProviderMetadata | None = None
    idp_metadata_url: str | None = None
    metadata_read_at: float = 0.0
    issuer: str | None = None
    client_id: str | None = None

    @property
    def authority(self) -> str | None:
        """Names the provider that issues this connection's user ids. None for a draft."""
        if self.type == "saml":
            return self.metadata.entity_id if self.metadata else None
        # Some providers give each client its own ids for the same users.
        return f"{self.provider} {self.issuer} {self.client_id}" if self.issuer else None


def url_of(connection: Connection, public_url: str, what: str) -> str:
    # Okta takes no ACS URL with an underscore.
    name = connection.id.replace("_", "-") if what == "acs" else connection.id
    # The metadata URL is the entity ID too, and Entra ID may refuse one with a trailing slash.
    return f"{public_url}/api/v1/auth/sso/{name}/{what}{'' if what == 'metadata' else '/'}"


def id_in_acs_url(name: str) -> str:
    return identifier if is_id(identifier := name.replace("-", "_")) else ""


def _parse_domain(text: str) -> str:
    try:
        domain = parse_email(f"a@{text.removeprefix('@').rstrip('.')}").partition("@")[2]
    except ValueError:
        domain = ""
    if "." not in domain:
        raise ValueError(f"{quote(text)} is not a domain such as example.com. List each one whole.")
    return domain


def _parse_each(
    parse: Callable[[str], str], entries: list[str]
) -> Generator[None, None, tuple[str, ...]]:
    """Pause after each entry, since a list of international names takes milliseconds."""
    parsed = []
    for entry in entries:
        parsed.append(parse(entry))
        yield
    return tuple(dict.fromkeys(parsed))


def parse_domains(given: str | Iterable[str]) -> Generator[None, None, tuple[str, ...]]:
    entries = split_list(given)
    if len(entries) > _MOST_DOMAINS:
        raise ValueError(f"list at most {_MOST_DOMAINS} domains.")
    return (yield from _parse_each(_parse_domain, entries))


def parse_group_roles(given: Mapping[str, str]) -> Generator[None, None, dict[str, str]]:
    if len(given) > _MOST_GROUPS:
        raise ValueError(f"name at most {_MOST_GROUPS} groups.")
    roles = {}
    for group, role in given.items():
        roles[parse_line(group, 400)] = fold(role) if len(trim(role)) < 100 else ""
        yield
    for group, role in roles.items():
        if not group or role not in ROLES:
            raise ValueError(f"give the group {quote(group)} one of {', '.join(ROLES)}.")
    return roles


def parse_redirect_uri(text: str) -> str:
    url = parse_url(text)
    is_local = url.host == "localhost" or (url.address is not None and url.address.is_loopback)
    if "#" in text or not (url.scheme == "https" or is_local):
        raise ValueError("use https, or http on localhost, and no fragment.")
    return str(url)


def parse_redirect_uris(given: str | list[str]) -> Generator[None, None, tuple[str, ...]]:
    entries = (
        given.split(None, _MOST_REDIRECT_URIS)
        if isinstance(given, str)
        else list(filter(trim, given))
    )
    if len(entries) > _MOST_REDIRECT_URIS:
        raise ValueError(f"list at most {_MOST_REDIRECT_URIS} addresses.")
    return (yield from _parse_each(parse_redirect_uri, entries))


def check_domain(connection: Connection, identity: Identity, *, is_member: bool) -> None:
    """Refuse an e-mail address outside the domains. With no domains, admit only members."""
    if not connection.domains and not is_member:
        reason = "is not a member, and this connection has no domains from which to add one"
    elif connection.domains and identity.email.partition("@")[2] not in connection.domains:
        reason = "is not in this connection's domains"
    else:
        return
    raise LoginRefused(f"{identity.email} {reason}. Ask an admin to add it.", identity.arrived)


def wants_own_factor(connection: Connection, workspace: Workspace) -> bool:
    """Whether SSO users need a second factor in Nimbus, which an SSO session cannot enrol."""
    return workspace.require_two_factor and not connection.trust_provider_mfa


def role_for(connection: Connection, identity: Identity, present: Role | None) -> Role:
    """Return the user's role. Groups must match exactly, as users may create look-alikes."""
    if not connection.group_roles:
        return present or connection.default_role
    if identity.groups is None:
        raise LoginRefused(
            "The provider left out this user's groups, because they are too many. "
            "Have it send only the groups that are assigned to the application.",
            identity.arrived,
        )
    earned = {connection.group_roles.get(group) for group in identity.groups}
    return next((role for role in ROLES if role in earned), connection.default_role)
