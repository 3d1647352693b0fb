"""From a request to its signed text, and to the event that it is about.

Verifying and signing both come through here.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import itemgetter

from sigguard.errors import Refused
from sigguard.keys.key import Key
from sigguard.messages.content import check_query_charset, check_signed_bytes
from sigguard.messages.http import Pair, Request
from sigguard.messages.parameters import with_query
from sigguard.schemes.base import NO_EXCUSES, Event, Gaps, Reading
from sigguard.schemes.declared.declaration import Declaration
from sigguard.schemes.declared.templates import OF_REQUEST, Source, TextTemplate, filtered
from sigguard.schemes.declared.values import Place, Values
from sigguard.schemes.events import id_in


class Coverage(Values):
    """One request's values, sorted by what the signature says of them."""

    def __init__(self, declared: Declaration, request: Request, ignored: Collection[str]) -> None:
        """Refuse a value that may not go unsigned. `ignored` is the key's `ignore_params`."""
        super().__init__(declared, request)
        ignored = self._query.keys() & ignored
        signature = self.place_of(declared.signatures[0])
        self.signed = self._sorted_into_params(ignored)
        self.signed.pop(signature, None)
        self.in_params = dict(self.signed.values())  # what `{params}` holds
        if declared.signed_text.covers_query:
            self.signed |= {pair[0]: pair for pair in self._query.items() if pair[0] != signature}
        # An empty value that the text names is signed as absent.
        self._kept = {*self.signed, signature}
        for source in declared.named_in_text:
            if not source.is_header:
                place = self.place_of(source)
                self._kept.add(place)
                if (text := self.find(source)) is not None:
                    self.signed[place] = (source.name, text)
        self.unsigned = self.sift(self._kept).others

        # As with a query beside `{body}`, a key id that is not signed is only named.
        key_id = declared.stamps.get("key_id")
        if key_id:
            self._kept.add(self.place_of(key_id))
        # The unsigned values that are content, and those of them that `skip` does not name.
        self._said = self._foreign = self.unsigned
        if self.unsigned and (key_id or ignored):
            self._said = self._foreign = self.sift(self._kept.union(ignored)).others
        if self.unsigned and declared.params.skip:
            self._foreign = self.sift(self._kept.union(ignored), declared.params.skip).others
        if not (declared.signs_body or "unsigned" in declared.allow):
            for name, text in self._foreign:
                if text:
                    raise Refused(
                        "unsigned_content", "{} is not signed. Sign it, or omit it.", name
                    )

    def _sorted_into_params(self, ignored: Collection[str]) -> dict[Place, Pair]:
        if "params" not in self._declared.signed_text.names:
            return {}
        table = self._declared.params
        left_out = self._query if self._declared.signed_text.covers_query else ignored
        return {
            place: (name, text)
            for place, (name, text) in self.parameters().items()
            if (text or table.sign_empty) and name not in table.skip and place not in left_out
        }

    def is_signed(self, source: Source) -> bool:
        """Whether this request's value at a `param:` or `json:` source is signed."""
        place = self.place_of(source)
        return place in self.signed or (self._declared.signs_body and place not in self._query)

    def telling(self) -> list[Pair]:
        """Return the unsigned values that could tell two events with one signed text apart."""
        if self._declared.signs_body:
            return []
        # Only within an array does the order mean something.
        return sorted(filter(itemgetter(1), self._said), key=itemgetter(0))

    def gaps(self) -> Gaps:
        """Return what the pipeline must know of the unsigned values."""
        if "unsigned" in self._declared.allow:
            return Gaps(take_out=self._take_out)
        foreign = {name for name, _ in self._foreign}
        own = {name for name, _ in self.unsigned} - foreign
        has_body = self._declared.signs_body or self._request.body  # The lack of one is signed too.
        beside_body = self._query.keys() - self._kept if has_body else ()
        return Gaps(own, blank=foreign.difference(beside_body))

    def _take_out(self, request: Request, key: Key) -> Request:
        """Return the request without those unsigned values that the key does not allow."""
        places = self._kept.union(self._query.keys() & key.ignore_params)
        return Values(self._declared, request).with_only(places, key.allow_unsigned or ())


class Texts:
    """The texts that a declaration makes of one request."""

    def __init__(
        self,
        declared: Declaration,
        request: Request,
        stamps: Mapping[str, str],
        ignored: Collection[str] = (),
    ) -> None:
        """`stamps` are as they are written, and `ignored` is the key's `ignore_params`."""
        self._declared = declared
        self._request = request
        self._stamps = stamps
        self.coverage = Coverage(declared, request, ignored) if declared.reads_values else None

    def readings(self, key: Key) -> Iterator[Reading]:
        """Yield a reading for each declared text. The first text names them all.

        A signature over a value in lower case fits each spelling of it. If that text named the
        event, a respelt copy could use up the true one.
        """
        self._check_required()
        template, *others = self._declared.texts
        values = self.values(template)
        text, body = template.join(values)
        first = Reading(text, body=body, event=partial(self._event, key))
        if "secret" in template.names:  # A body at the end stays apart, and holds no secret.
            first._real_text = lambda secret: template.join_with_secret(values, secret)[0]
        if self.coverage:
            first.params = self.coverage.signed.values()
            first.unsigned = dict(self.coverage.unsigned).keys()
            first.for_app = self.coverage.for_app
            first._gaps = self.coverage.gaps()
        elif template.covers_query:
            first.params = query = check_signed_bytes(self._request)
            check_query_charset(self._request, query)
        else:
            first.unsigned = [name for name, _ in check_signed_bytes(self._request)]
            first._gaps = NO_EXCUSES
        yield first
        for other in others:
            real_text = partial(self.real_text, other)
            yield replace(first, text=text + body, body=b"", _real_text=real_text)

    def real_text(self, template: TextTemplate, secret: bytes) -> bytes:
        """Return the whole text that is really signed. It must never be shown or stored."""
        return b"".join(template.join_with_secret(self.values(template), secret))

    def values(self, template: TextTemplate) -> list[bytes]:
        """Return what each placeholder stands for. Refuse values that give two readings."""
        declared = self._declared
        values = self._fill(template, self._stamps, ())
        if declared.checks_delimiters:
            fixed = () if declared.reads("key_id") else ("key_id",)  # It is the tried key's own.
            template.check_one_reading(values, fixed, declared.params.join.encode())
        return values

    def _lasting_text(self) -> bytes:
        """Return the text without its time and nonce, which a retry shares with the first try."""
        template = self._declared.signed_text
        stamps = {**self._stamps, "timestamp": "", "nonce": ""}
        return b"".join(template.join(self._fill(template, stamps, self._declared.fresh_params)))

    def _fill(
        self, template: TextTemplate, stamps: Mapping[str, str], left_out: Collection[str]
    ) -> list[bytes]:
        """Return each placeholder's value. `{secret}` stays as it is, and what is absent is empty.

        `left_out` are parameters that neither `{params}` nor the query is to hold.
        """
        request = self._request
        if self.coverage and request.query and template.covers_query:
            signature = [each.name for each in self._declared.signatures if each.kind == "param"]
            request = with_query(request, dict.fromkeys([*left_out, *signature]))
        values = []
        for written, name, source, filters, _ in template.placeholders:
            if name in stamps:
                value = stamps[name].encode()
            elif name == "body":
                value = request.body
            elif name == "secret":
                values.append(written.encode())
                continue
            elif name in OF_REQUEST:
                value = OF_REQUEST[name](request).encode("latin-1")
            elif source and source.is_header:
                value = request.header(source.name).encode("latin-1")
            elif source or name == "params":
                value = self._parsed(source, left_out)
            else:
                value = b""  # an optional nonce
            values.append(filtered(value, filters, request.max_text) if filters else value)
        return values

    def _parsed(self, source: Source | None, left_out: Collection[str]) -> bytes:
        """Return the value of `{param:name}` or `{json:a.b}`, or with no source of `{params}`."""
        assert self.coverage
        declared = self._declared
        forbidden = declared.start_of_key_id
        if source is None:
            pairs = self.coverage.in_params
            if left_out:
                pairs = {name: text for name, text in pairs.items() if name not in left_out}
            ambiguous = "ambiguous" in declared.allow
            limit = self._request.max_text
            return declared.params.render(pairs, limit, ambiguous=ambiguous, forbidden=forbidden)
        _, text = self.coverage.signed.get(self.coverage.place_of(source), ("", ""))
        if forbidden and forbidden in text.encode():
            raise Refused("malformed", f"{source.name} names a key id. Leave that out.")
        return text.encode()

    def _check_required(self) -> None:
        """Refuse a request that lacks a signed value which the declaration demands."""
        declared = self._declared
        for source in declared.must_be_signed if self.coverage else ():
            found = self._find(source)
            if not found and declared.optional_nonce and source is declared.stamps["nonce"]:
                continue
            if not (found and self._is_signed(source)):
                raise Refused(
                    "malformed", f"{source.name} is missing, empty or not signed. Sign it."
                )

    def _find(self, source: Source) -> str | None:
        if self.coverage:
            return self.coverage.find(source)
        return self._request.headers.get(source.name)

    def _is_signed(self, source: Source) -> bool:
        """Whether this request's value at a source is signed. With no coverage, `{body}` is."""
        if source.is_header:
            return source in self._declared.named_in_text
        return self.coverage is None or self.coverage.is_signed(source)

    def _event(self, key: Key) -> Event:
        """Return the event of a verified request.

        A signed id comes before any that is not, or adding a header could hide it.
        """
        declared = self._declared
        signed_id = ""
        unsigned_id = ""
        for source in declared.event_ids:
            found = self._id_at(source)
            if found and self._is_signed(source):
                signed_id = found
                break
            unsigned_id = unsigned_id or found or ""
        is_timed_call = declared.window and not key._is_providers  # Only its claim is recorded.
        # All of Shopify's fulfilment requests have one body, and they come with no id.
        lacks_id = bool(declared.event_ids) and not (signed_id or unsigned_id)
        return Event(
            id=signed_id or None,
            text=self._lasting_text() if declared.has_lasting_text and not is_timed_call else None,
            success_text=declared.success.text if declared.success else b"",
            _success=declared.success,
            _unsigned_id=unsigned_id,
            _unsigned_values=self.coverage.telling() if self.coverage else (),
            _is_identified=bool(declared.window) or not lacks_id,
        )

    def _id_at(self, source: Source) -> str | None:
        """A request that has no id is no error."""
        if source.path:
            return id_in(self._request.body, source.path)
        with suppress(Refused):
            return self._find(source)
        return None
