"""FHIR Bundles: JSON documents that hold many resources."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from agcarry._ehr.pages import Page
from agcarry._errors import DataError
from agcarry._files import limits
from agcarry._files.encoding import marked_encoding
from agcarry._files.source import read_blocks

# A document is parsed whole, and takes several times its size in memory.
_DOCUMENT_BYTES = 512 * limits.MIB
_MARK = '"resourceType"'
# A resource's address, or a reference to it: the server, the kind and the id.
_ADDRESS = re.compile(r"(?:https?://(.+)/)?([A-Z][A-Za-z]+)/([^/?]+)(?:/_history/([^/]+))?")
# What a history Bundle says of an entry, as fields of its resource.
IN_HISTORY, DELETED = "_history", "_deleted"


class Resource(NamedTuple):
    """One entry of a Bundle."""

    content: dict[str, Any]
    address: str = ""  # its fullUrl
    deleted: str = ""  # the resource that the entry deletes, such as Encounter/7


def is_fhir(path: Path) -> bool:
    """Tell a JSON file of resources from a manifest or a file of settings."""
    with closing(read_blocks(path)) as blocks:  # type: ignore[type-var]
        return _begins_as_fhir(next(blocks, b""))


def _begins_as_fhir(head: bytes) -> bool:
    return _MARK in head.decode(marked_encoding(head) or "utf-8", "replace")


def read_document(path: Path) -> dict[str, Any] | None:
    """Parse a JSON file. It is empty unless it is FHIR, and None if it is really NDJSON."""
    data = bytearray()
    for block in read_blocks(path):
        if not data and not _begins_as_fhir(block):
            return {}
        data += block
        if len(data) > _DOCUMENT_BYTES:
            raise DataError(
                f"{path} is larger than {_DOCUMENT_BYTES // limits.MIB} MiB, which is the limit "
                "for a Bundle. Export it in pages, or as NDJSON."
            )
    try:
        document = json.loads(data or "{}")
    except json.JSONDecodeError as error:
        if error.msg == "Extra data" and error.lineno == 2:
            return None
        cause = f"{error.msg}, line {error.lineno}"
    except ValueError:
        cause = "not UTF-8"
    except RecursionError:
        cause = "nested too deeply"
    else:
        if isinstance(document, list):  # resources or pages, as a script collects them
            return {"resourceType": "Bundle", "entry": [{"resource": item} for item in document]}
        return document if isinstance(document, dict) and "resourceType" in document else {}
    raise DataError(f"{path} is not valid JSON ({cause}). If it was cut short, export it again.")


class Bundles:
    """Unpacks an export's Bundles, and keeps what they say about the export as a whole."""

    def __init__(self, kinds: Collection[str], homes: dict[str, set[str]] | None = None) -> None:
        """With the ``homes`` that an earlier reading found, it keeps the servers apart."""
        self.kinds, self._apart = kinds, homes or {}
        self.homes: dict[str, set[str]] = defaultdict(set)  # the servers of Patient/1, or Patient
        self.pages: list[Page] = []

    @property
    def several_servers(self) -> bool:
        return any(len(self.homes.get(kind, ())) > 1 for kind in self.kinds)

    def entries(self, document: dict[str, Any]) -> Iterator[Resource]:
        """Yield the resources of a document, and of the Bundles within it, in order.

        Within a Bundle, a reference may name an entry by its fullUrl, and the entry may then have
        no id. Such references to the wanted kinds become the usual ``Patient/id``.
        """
        waiting = [Resource(document)]
        while waiting:
            resource = waiting.pop()
            if resource.content.get("resourceType") == "Bundle":
                waiting += reversed(self._unpacked(resource.content))
            else:
                yield resource

    def _unpacked(self, bundle: dict[str, Any]) -> list[Resource]:
        listed = _objects(bundle.get("entry"))
        found = [_resource(entry, history=bundle.get("type") == "history") for entry in listed]
        wanted = [r for r in found if str(r.content.get("resourceType")) in self.kinds]
        names: dict[str, str] = {}
        for content, address, _ in wanted:
            if address:
                parts = _ADDRESS.fullmatch(address)
                own = parts[3] if parts else address.removeprefix("urn:uuid:").rpartition("/")[2]
                name = f"{content['resourceType']}/{content.setdefault('id', own)}"
                names |= {address: name} if content["id"] != own else {}
                for key in (name, content["resourceType"]) if (server := _server(address)) else ():
                    self.homes[key].add(server)
        if names:
            _rename([resource.content for resource in found], lambda text: names.get(text, text))
        if wanted and bundle.get("type") in ("searchset", "history"):
            self._note_page(bundle, listed, found)
        for content, address, _ in wanted if self._apart else ():
            self._keep_apart(content, _server(address))
        return found

    def _keep_apart(self, content: dict[str, Any], home: str) -> None:
        """Add the server to an id, wherever that id alone would name another server's resource."""

        def qualified(reference: str) -> str:
            if (parts := _ADDRESS.fullmatch(reference)) is None:
                return reference
            server, name = _server(reference) or home, f"{parts[2]}/{parts[3]}"
            others = self._apart.get(name, set()) - {server}
            return f"{name}@{server}" if others and server in self._apart[parts[2]] else reference

        _rename([content], qualified)
        if "id" in content:
            name = qualified(f"{content['resourceType']}/{content['id']}")
            content["id"] = name.partition("/")[2]

    def _note_page(self, bundle: dict[str, Any], listed: list[Any], found: list[Resource]) -> None:
        matched = [
            (str(content.get("resourceType")), address or str(content.get("id") or id(entry)))
            + ((str(content.get("meta")), k) if bundle["type"] == "history" else ())
            for k, (entry, (content, address, _)) in enumerate(zip(listed, found, strict=True))
            if _field(entry, "search", "mode") in (None, "match")
        ]
        links = {str(link.get("relation")) for link in _objects(bundle.get("link"))}
        total = bundle.get("total") if isinstance(bundle.get("total"), int) else None
        self.pages.append(Page({*matched}, total, "next" in links))


def _objects(listed: Any) -> list[dict[str, Any]]:
    return [item for item in listed if isinstance(item, dict)] if isinstance(listed, list) else []


def _field(item: Any, *path: str) -> Any:
    for name in path:
        item = item.get(name) if isinstance(item, dict) else None
    return item


def _server(address: str) -> str:
    parts = _ADDRESS.fullmatch(address)
    return re.sub(r":(80|443)(?=/|$)", "", ((parts and parts[1]) or "").lower())


def _resource(entry: dict[str, Any], *, history: bool) -> Resource:
    content, address = entry.get("resource"), str(entry.get("fullUrl") or "")
    content = content if isinstance(content, dict) else {}
    if _field(entry, "request", "method") == "DELETE":
        url = str(_field(entry, "request", "url"))
        if not history or (parts := _ADDRESS.fullmatch(url)) is None:
            return Resource({}, deleted=url)
        content = {"resourceType": parts[2], "id": parts[3], DELETED: True}
        content["meta"] = {"versionId": parts[4]}
    if history and content:
        version = re.sub(r'^W/|"', "", str(_field(entry, "response", "etag") or "")) or None
        meta = {"versionId": version, "lastUpdated": _field(entry, "response", "lastModified")}
        own = {name: _field(content, "meta", name) or other for name, other in meta.items()}
        content = content | {"meta": own, IN_HISTORY: True}
    return Resource(content, address)


def _rename(waiting: list[Any], renamed: Callable[[str], str]) -> None:
    while waiting:
        item = waiting.pop()
        if isinstance(item, list):
            waiting += item
        elif isinstance(item, dict):
            if isinstance(reference := item.get("reference"), str):
                item["reference"] = renamed(reference)
            waiting += item.values()
