"""Inputs that once broke an invariant of a fuzz target."""

import cbor2
import pytest
from webauthn.helpers import parse_attestation_object

from nimbus.domain.access.route_patterns import new_rule
from nimbus.domain.access.route_rules import decide
from nimbus.domain.access.rule_tree import RuleTree
from nimbus.domain.accounts.authenticator_data import require_plain_attestation
from nimbus.domain.errors import Problem

# It counts three entries and has four, which the library puts right before it decodes.
MISCOUNTED_KEY = b"\xa3" + cbor2.dumps({1: "OKP", 3: -8, -1: "Ed25519"})[1:] + cbor2.dumps(-2)


def attestation(key_and_extensions):
    data = bytes(32) + b"\xc1" + bytes(20) + b"\x00\x02id" + key_and_extensions
    return cbor2.dumps({"fmt": "none", "attStmt": {}, "authData": data})


def test_a_miscounted_key_cannot_hide_shared_references_in_a_byte_string():
    shared, padded_zero = bytes.fromhex("82d81c8100d81d00"), b"\x1b" + bytes(8)
    with pytest.raises(ValueError, match="canonical"):
        require_plain_attestation(
            attestation(MISCOUNTED_KEY + b"\x82" + padded_zero + cbor2.dumps(shared))
        )


def test_an_honest_miscounted_key_still_passes():
    extensions = cbor2.dumps({"credProtect": 2})
    honest = attestation(MISCOUNTED_KEY + cbor2.dumps(bytes(32)) + extensions)
    require_plain_attestation(honest)
    assert parse_attestation_object(honest).auth_data.extensions == extensions


@pytest.mark.parametrize("path", ["/adm%C4%B1n", "/ADM%C4%B0N/users"])
def test_a_turkish_i_does_not_slip_past_a_rule_to_a_public_one(path):
    rules = RuleTree([new_rule("/admin/**", None, "admin:*"), new_rule("/**", None, None)])
    with pytest.raises(Problem, match="only in case or spelling"):
        decide(rules, "GET", path)
    assert decide(rules, "GET", "/%C4%B0stanbul/k%C4%B1r").rule.scope is None
