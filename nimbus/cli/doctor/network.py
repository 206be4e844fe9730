"""Checks of ports, proxies and the TLS certificate. They go by the settings, and use no DNS."""

from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

from cryptography import x509

from nimbus.cli.doctor.findings import Findings, fault, warning
from nimbus.domain.addresses import parse_address
from nimbus.flows.service.service import public_url
from nimbus.http.listeners.tls import tls_context
from nimbus.settings.definitions import Settings

_RENEWAL_TIME = timedelta(days=14)
_WIDEST_PREFIX = {4: 8, 6: 7}  # by IP version: the largest private ranges
_WIDEST_PUBLIC_PREFIX = {4: 10, 6: 28}  # leaves room for a CDN, and for 100.64.0.0/10
_WIDEST_SUBNET = {4: 16, 6: 48}


def is_local(host: str | None) -> bool:
    if (address := parse_address(host or "")) is not None:
        return address.is_loopback
    return f".{host}".lower().endswith(".localhost")


def check_public_port(settings: Settings) -> Findings:
    url = urlsplit(public_url(settings))
    is_exposed = not is_local(settings.host)
    if is_local(url.hostname):
        text = "public_url is a localhost address, so links, SSO and security keys work only here."
        if is_exposed:
            yield fault(text)
        elif settings.trusted_proxy:
            yield warning(text)
    elif url.scheme == "http":
        yield fault("public_url is plain HTTP, so passwords and cookies travel unencrypted.")
    if settings.certfile is None and not settings.trusted_proxy:
        if is_exposed:
            yield fault(
                f"It serves plain HTTP on {settings.host}. Set certfile and keyfile, or list the "
                "proxy that ends TLS in trusted_proxy."
            )
        elif url.scheme == "https":
            yield warning(
                "A proxy must be ending TLS, and trusted_proxy is empty. So all clients have its "
                "address, for allowed_cidrs and login throttling alike."
            )
    elif settings.certfile is None and is_exposed:
        yield warning(
            f"It serves plain HTTP on {settings.host}. Make sure that only your proxies reach it."
        )


def check_fast_port(settings: Settings) -> Findings:
    if settings.no_fast_port or is_local(settings.fast_host):
        return
    text = f"It serves the whole API as plain HTTP on {settings.fast_host}."
    address = parse_address(settings.fast_host)
    if address and (address.is_global or (address.is_unspecified and not settings.trusted_proxy)):
        yield fault(f"{text} Set fast_host to a loopback or private address.")
    else:
        yield warning(f"{text} Make sure that only your proxies and servers reach it.")


def check_proxies(settings: Settings) -> Findings:
    for block in settings.trusted_proxy:
        text = f"Anyone in {block} can claim any address, past allowed_cidrs and login throttling."
        widest = _WIDEST_PREFIX if block.is_private else _WIDEST_PUBLIC_PREFIX
        if block.prefixlen < widest[block.version]:
            yield fault(f"{text} List only your proxies in trusted_proxy.")
        elif block.prefixlen < _WIDEST_SUBNET[block.version] and not block.is_loopback:
            yield warning(text)


def check_outbound(settings: Settings) -> Findings:
    if settings.allow_private_urls:
        yield warning(
            "allow_private_urls lets any workspace's admin aim requests at your private network."
        )


def check_certificate(settings: Settings) -> Findings:
    if tls_context(settings.certfile, settings.keyfile) is None or settings.certfile is None:
        return
    now = datetime.now(UTC)
    try:
        chain = x509.load_pem_x509_certificates(settings.certfile.read_bytes())
    except ValueError:
        yield warning(f"Cannot read the dates in {settings.certfile}.")
        return
    for number, certificate in enumerate(chain, 1):
        name, ends = f"Certificate {number} in {settings.certfile}", certificate.not_valid_after_utc
        if now < certificate.not_valid_before_utc:
            yield fault(f"{name} is not valid yet. Check this machine's clock.")
        elif ends < now:
            yield fault(f"{name} expired on {ends:%Y-%m-%d}.")
        elif ends < now + _RENEWAL_TIME:
            yield warning(f"{name} expires on {ends:%Y-%m-%d}. Renew it, and restart Nimbus.")
