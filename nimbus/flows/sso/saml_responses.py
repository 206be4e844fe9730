"""Decrypting and verifying a SAML response, with python3-saml.

Importing this module loads libxml2 and xmlsec, so it is imported on first use, and in a thread.
"""

import base64
import re
from typing import Any

from lxml import etree
from onelogin.saml2.errors import OneLogin_Saml2_ValidationError as Invalid
from onelogin.saml2.response import OneLogin_Saml2_Response as Response
from onelogin.saml2.settings import OneLogin_Saml2_Settings as Settings
from onelogin.saml2.utils import OneLogin_Saml2_Utils as Utils
from onelogin.saml2.xml_utils import OneLogin_Saml2_XML as XML

from nimbus.domain.sso.identity import LoginRefused, UnknownKey, cite
from nimbus.domain.sso.saml_assertions import Assertion, Expected, read_assertion
from nimbus.domain.sso.saml_metadata import PROTOCOL, ProviderMetadata
from nimbus.domain.sso.xml_files import has_long_namespace
from nimbus.flows.sso.saml_requests import ServiceProvider

_SCHEMA = "saml-schema-protocol-2.0.xsd"
# libxml2 sets up its schema types at their first use, which can fail if two threads get there.
XML.validate_xml("<first-use/>", _SCHEMA)

_MOST_TAGS = 10_000
_MOST_ATTRIBUTES = 64
_USUAL_PREFIXES = 10
_TOO_DEEP = "/*" * 20
_PREFIX = re.compile(rb"xmlns:([^\s=]+)")
_READS_AS_ASCII = re.compile(
    rb"(\xef\xbb\xbf)?\s*<(?!\?xml[^>]*encoding(?!\s*=\s*.(utf-8|us-ascii|iso-8859-1)[\"']))", re.I
)
# xmlsec would also run XSLT and XPath from a signature, and decrypt with RSA PKCS #1 v1.5.
_ALLOWED_ALGORITHM = re.compile(
    r"http://www\.w3\.org/("
    r"2000/09/xmldsig#enveloped-signature"
    r"|2001/10/xml-exc-c14n#(WithComments)?|TR/2001/REC-xml-c14n-20010315(#WithComments)?"
    r"|2001/04/xmldsig-more#((rsa|ecdsa)-sha(256|384|512)|sha384)"
    r"|2001/04/xmlenc#(sha(256|512)|aes(128|192|256)-cbc|tripledes-cbc|rsa-oaep-mgf1p)"
    r"|2009/xmlenc11#(aes(128|192|256)-gcm|rsa-oaep))"
)
_ALGORITHMS = (
    "//ds:Signature//@Algorithm | //ds:Transform/@Algorithm | //xenc:EncryptionMethod/@Algorithm"
)
_FORBIDDEN_PARTS = (
    # These make xmlsec read a file or a URL, or verify something besides the signature's parent.
    "//xenc:CipherReference | //ds:Object | //ds:RetrievalMethod[not(starts-with(@URI, '#'))]"
    " | //ds:RetrievalMethod/* | //*[local-name() = 'KeyInfoReference']"
    " | //ds:Signature[count(.//ds:Reference) != 1 or count(.//ds:Transform) > 2]"
    " | //*[string-length(@PrefixList) > 200]"
    " | //ds:Reference[not(@URI = concat('#', ../../../@ID))]"
)
_WRAPPED = "The response is not laid out as SAML requires: one assertion, signed in place."
_UNSIGNED = "Neither the response nor the assertion is signed. Have the provider sign one."
_BAD_SIGNATURE = (
    "The signature matches none of the connection's certificates. "
    "If the provider has a new one, give Nimbus its new metadata."
)
# All failures before the signature is verified share one message, so there is no padding oracle.
_UNREADABLE = (
    "The encrypted assertion could not be decrypted, or has no valid signature. Check that the "
    "provider has this connection's certificate, and that Nimbus has its newest metadata."
)


def _parse_untrusted(data: bytes) -> Any:
    """Parse untrusted XML, and refuse a document that would be slow to canonicalize.

    That cost is quadratic in attributes and in namespaces, and grows with each element's depth.
    """
    if b"\0" in data or b"<!DOCTYPE" in data or not _READS_AS_ASCII.match(data):
        raise ValueError("its tags cannot be counted")
    tags = data.split(b"<", _MOST_TAGS)
    if (
        len(tags) > _MOST_TAGS
        or any(tag.count(b"=") > _MOST_ATTRIBUTES for tag in tags)
        or len(tags) * len(set(_PREFIX.findall(data))) ** 2 > _MOST_TAGS * _USUAL_PREFIXES**2
        or has_long_namespace(data.decode("latin-1"))
        or XML.query(document := XML.to_etree(data), _TOO_DEEP)
    ):
        raise LoginRefused("The response is too large. Have the provider send fewer groups.")
    return document


class _Response(Response):  # type: ignore[misc]
    def __init__(self, settings: Any, encoded: str) -> None:
        self._private_key = settings.get_sp_key()  # first, since the base constructor decrypts
        super().__init__(settings, encoded)

    def _decrypt_assertion(self, document: Any) -> Any:
        """Override the library's private method, to insert the decrypted assertion as text.

        The library moves the assertion's nodes instead. lxml then gives them the response's
        namespace prefixes, which breaks the assertion's signature.
        """
        (holder,) = XML.query(document, "saml:EncryptedAssertion")
        (key_info,) = XML.query(holder, "xenc:EncryptedData/ds:KeyInfo")
        # Okta puts the key beside the data, not in it.
        key_info[:] = XML.query(holder, ".//xenc:EncryptedKey")
        assertion = Utils.decrypt_element(key_info.getparent(), self._private_key, inplace=True)
        text = etree.tostring(assertion, with_tail=False)
        document.replace(holder, etree.Comment("here"))  # parsing has left no other comment
        return _parse_untrusted(etree.tostring(document).replace(b"<!--here-->", text))


def _parse(encoded: str) -> Any:
    try:
        document = _parse_untrusted(base64.b64decode(encoded))
    except (ValueError, SyntaxError):
        raise LoginRefused(
            "The SAMLResponse is not base64 of sound XML in UTF-8, without a DOCTYPE or entities."
        ) from None
    if document.tag != f"{{{PROTOCOL}}}Response":
        raise LoginRefused("The message is not a SAML 2.0 Response.")
    return document


def is_unsolicited(encoded: str) -> bool:
    return not _parse(encoded).get("InResponseTo")


def _check_status(document: Any) -> None:
    codes = XML.query(document, "samlp:Status//samlp:StatusCode/@Value")
    if codes[:1] != ["urn:oasis:names:tc:SAML:2.0:status:Success"]:
        words = [code.rpartition(":")[2] for code in codes]
        words += XML.query(document, "samlp:Status/samlp:StatusMessage/text()")
        raise LoginRefused(f"The provider refused the login: {cite(', '.join(words))}.")


def _check_layout(document: Any) -> None:
    for algorithm in XML.query(document, _ALGORITHMS):
        if not _ALLOWED_ALGORITHM.fullmatch(algorithm):
            raise LoginRefused(
                f"The response uses {cite(algorithm)}, which is not accepted. "
                "Have the provider sign with SHA-256, and encrypt with AES and RSA-OAEP."
            )
    ids = XML.query(document, "//@ID | //@Id | //@xml:id")
    if (
        len(ids) != len(set(ids))
        or XML.query(document, _FORBIDDEN_PARTS)
        or len(XML.query(document, "//xenc:EncryptedKey")) > 4
        or len(XML.query(document, "saml:Assertion | saml:EncryptedAssertion")) != 1
        or isinstance(XML.validate_xml(document, _SCHEMA), str)
    ):
        raise LoginRefused(_WRAPPED)


def _settings(us: ServiceProvider, provider: ProviderMetadata) -> Any:
    # Not "strict": `read_assertion` makes stricter checks. Signatures are verified either way.
    return Settings(
        {
            "strict": False,
            "sp": {
                "entityId": us.entity_id,
                # Unused, but the library wants one, and refuses some that are valid.
                "assertionConsumerService": {"url": "https://unused.invalid/"},
                "privateKey": us.private_key,
            },
            "idp": {
                "entityId": provider.entity_id,
                "x509certMulti": {"signing": [each.pem for each in provider.certificates]},
            },
            "security": {"rejectDeprecatedAlgorithm": True},
        },
        sp_validation_only=True,
    )


def _verified(encoded: str, encrypted: bool, settings: Any) -> Any:
    try:
        response = _Response(settings, encoded)
        if encrypted:
            _check_layout(response.get_xml_document())
        response.is_valid({}, raise_exceptions=True)
    except Exception as error:  # the library raises all kinds, from lxml and xmlsec too
        reasons = {Invalid.NO_SIGNATURE_FOUND: _UNSIGNED, Invalid.INVALID_SIGNATURE: _BAD_SIGNATURE}
        reason = reasons.get(error.code, _WRAPPED) if isinstance(error, Invalid) else _WRAPPED
        if encrypted or reason is _BAD_SIGNATURE:
            raise UnknownKey(_UNREADABLE if encrypted else reason) from None
        raise LoginRefused(reason) from None
    return response.get_xml_document()


def open_response(
    encoded: str, us: ServiceProvider, provider: ProviderMetadata, expected: Expected, now: float
) -> Assertion:
    """Return the verified assertion, or raise `LoginRefused`. The caller must prevent replays."""
    document = _parse(encoded)
    _check_status(document)
    _check_layout(document)
    encrypted = bool(XML.query(document, "saml:EncryptedAssertion"))
    response = _verified(encoded, encrypted, _settings(us, provider))
    assertions = XML.query(response, "saml:Assertion")
    if len(assertions) != 1:
        raise LoginRefused(_WRAPPED)
    return read_assertion(response, assertions[0], expected, now)
