"""What is cached about a proxy's requests changes no answer, and is bounded."""

from ipaddress import ip_address

import pytest

from nimbus.domain.addresses import parse_networks
from nimbus.domain.errors import Problem
from nimbus.http.guard import request_head
from nimbus.http.guard.request_head import ClientAddresses, ParsedHead

PROXIES = parse_networks("10.0.0.0/8")


def refuse_override(*names):
    ParsedHead({}, dict.fromkeys(names, b"DELETE"), None).refuse_method_override()


def test_a_proxys_word_is_not_reused_for_an_untrusted_peer():
    clients = ClientAddresses(PROXIES)
    for _ in range(2):
        assert clients["10.0.0.1", b"192.0.2.1"] == ip_address("192.0.2.1")
        assert clients["203.0.113.9", b"192.0.2.1"] == ip_address("203.0.113.9")
        assert clients["10.0.0.1", b"192.0.2.2"] == ip_address("192.0.2.2")
        assert clients["10.0.0.1", b"unknown"] is None
        assert clients["10.0.0.1", b""] == ip_address("10.0.0.1")


def test_cached_clients_are_bounded(monkeypatch):
    monkeypatch.setattr(request_head, "_MOST_CLIENTS", 4)
    clients = ClientAddresses(PROXIES)
    assert clients["10.0.0.1", b"192.0.2.1" + b", 10.0.0.2" * 20] == ip_address("192.0.2.1")
    assert not clients
    for number in range(20):
        assert clients["10.0.0.1", b"192.0.2.%d" % number] == ip_address(f"192.0.2.{number}")
        assert len(clients) <= 4


@pytest.mark.parametrize("name", [b"x-http-method-override", b"x_http.method", b"x-http-method "])
def test_an_override_is_refused_every_time_among_known_names(name):
    refuse_override(b"host", b"accept")
    for _ in range(2):
        with pytest.raises(Problem, match="override"):
            refuse_override(b"host", name, b"accept")


def test_harmless_names_are_bounded(monkeypatch):
    monkeypatch.setattr(request_head, "_MOST_HARMLESS_NAMES", 4)
    monkeypatch.setattr(request_head, "_harmless_names", names := set())
    refuse_override(b"x" * 2000)
    assert not names
    for number in range(20):
        refuse_override(b"x-%d" % number)
        assert len(names) <= 4
