"""STAC items, as a file, a URL, a dict or a pystac object. GDAL is given the assets, never the item."""

import http.client
import json
import os
import urllib.parse
import urllib.request
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from xcd.errors import InputError, note
from xcd.io.date import Calibration
from xcd.io.listing import METADATA_BYTES, PICTURE_SUFFIXES, file_name, file_stem, file_suffix, files_in, read_metadata
from xcd.io.naming import RASTER_SUFFIXES, band_key, band_token, is_ancillary
from xcd.io.raster import is_remote
from xcd.products.bands import COMMON_NAME, REFLECTIVE, common_name_of
from xcd.products.calibration import REFLECTANCE
from xcd.products.identity import identify
from xcd.products.product import BandFile, QualityFile, finite_number
from xcd.products.quality import kind_of
from xcd.products.readers import describe_file

URL_SCHEMES = ("http://", "https://", "s3://", "gs://", "az://")
NOT_DATA_ROLES = {"thumbnail", "overview", "visual", "metadata", "graphic"}
TIMEOUT_SECONDS = 60


class Item(NamedTuple):
    """A STAC item, and the place from which its relative links start."""

    content: Mapping[str, Any]
    base: str
    label: str
    is_fetched: bool = False
    """Whether it was read from a server, and so cannot speak of files on this machine."""


class _Asset(NamedTuple):
    key: str
    href: str
    bands: list[dict[str, Any]]
    """For each band, the fields of the electro-optical and raster extensions, without their prefixes."""


def is_item(source: Any) -> bool:
    """Tell whether a source is meant as a STAC item, or as a collection of them."""
    if isinstance(source, str | os.PathLike):
        return file_suffix(os.fspath(source)) in (".json", ".geojson")
    is_pystac = hasattr(source, "to_dict") and (hasattr(source, "assets") or hasattr(source, "extra_fields"))
    return isinstance(source, dict) or is_pystac


def load_items(source: Any, role: str) -> list[Item]:
    """Read the item in a source, or the items of a feature collection."""
    if isinstance(source, str | os.PathLike):
        label = os.path.expanduser(os.fspath(source))
        content = _parse(_read_text(label))
        base = label if is_remote(label) else os.path.abspath(label)
    else:
        label = role
        content = source if isinstance(source, dict) else _pystac_to_dict(source)
        base = ""
    features = _field(content, "features", list) or [content]
    if not all(_field(feature, "assets", dict) for feature in features):
        raise InputError(f"{label} is not a STAC item with assets: give an item, a raster, or a product's folder.")
    items = []
    for feature in features:
        name = label if base and len(features) == 1 else _field(feature, "id", str) or label
        items.append(Item(feature, base or _self_link(feature), name, is_fetched=is_remote(base)))
    return items


def _pystac_to_dict(source: Any) -> Any:
    try:
        return source.to_dict(transform_hrefs=False)  # or pystac would fetch the item's catalogue
    except TypeError:
        return source.to_dict()


def _read_text(path: str) -> str:
    if path.startswith(("http://", "https://")):
        try:
            with urllib.request.urlopen(path, timeout=TIMEOUT_SECONDS) as response:
                return response.read(METADATA_BYTES).decode("utf-8-sig", "replace")
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise InputError(f"Cannot fetch {path}: {error}. Check the address and your access to it.") from None
    if is_remote(path):
        raise InputError(f"{path} is an item that is not served by HTTP: download it first.")
    if not os.path.exists(path):
        raise InputError(f"No such file: {path}")
    return read_metadata(path)


def _parse(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _field(content: Any, key: str, kind: type) -> Any:
    """Read a field of some JSON, or an empty value if it is missing or of another type."""
    value = content.get(key) if isinstance(content, Mapping) else None
    return value if isinstance(value, kind) else kind()


def _self_link(content: Mapping[str, Any]) -> str:
    links = _field(content, "links", list)
    return next((_field(link, "href", str) for link in links if _field(link, "rel", str) == "self"), "")


def _raster_assets(content: Mapping[str, Any]) -> list[_Asset]:
    assets = []
    for key, asset in _field(content, "assets", dict).items():
        href = _field(asset, "href", str)
        media_type = _field(asset, "type", str)
        is_raster = (
            "tiff" in media_type or "jp2" in media_type or file_suffix(href) in RASTER_SUFFIXES - PICTURE_SUFFIXES
        )
        if href and is_raster and not NOT_DATA_ROLES & set(map(str, _field(asset, "roles", list))):
            assets.append(_Asset(str(key), href, _band_fields(asset)))
    return assets


def _band_fields(asset: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Merge STAC 1.0's ``eo:bands`` and ``raster:bands``, and STAC 1.1's ``bands`` with what its asset states."""
    lists = [_field(asset, key, list) for key in ("raster:bands", "eo:bands", "bands")]
    bands = []
    for index in range(max(1, *map(len, lists))):
        sources = [asset, *(entries[index] for entries in lists if index < len(entries))]
        fields = [item for source in sources if isinstance(source, dict) for item in source.items()]
        bands.append({str(key).split(":")[-1]: value for key, value in fields})
    return bands


def describe_item(item: Item) -> list[BandFile]:
    """List an item's bands. If some have been downloaded, it stands for those files, and nothing remote is opened."""
    assets = _raster_assets(item.content)
    on_disk = [asset._replace(href=_local_file(asset.href, item)) for asset in assets]
    local_assets = [asset for asset in on_disk if asset.href]
    if any(not is_ancillary(asset.key) for asset in local_assets):
        return _describe_local(item, assets, local_assets)

    paths = [asset.href for asset in assets if not asset.href.startswith(URL_SCHEMES)]
    are_links = item.is_fetched or (item.base.startswith(URL_SCHEMES) and len(paths) == len(assets))
    if paths and not are_links:
        raise InputError(f"{item.label} lists the file {paths[0]}, which is not there: give the folder that holds it.")
    bands = _describe_assets(item, [asset._replace(href=_absolute_url(asset.href, item.base)) for asset in assets])
    if not bands:
        raise InputError(f"{item.label} has no asset that is a band, as GeoTIFF or JPEG 2000.")
    return bands


def _describe_local(item: Item, assets: Sequence[_Asset], local_assets: Sequence[_Asset]) -> list[BandFile]:
    if len(local_assets) < len(assets):
        name = _field(item.content, "id", str) or item.label
        note(f"The item {name} also lists assets that are not in its folder; they are not opened.")
    return _describe_assets(item, local_assets)


def _absolute_url(href: str, base: str) -> str:
    if href.startswith(URL_SCHEMES):
        return href
    try:
        url = urllib.parse.urljoin(base, href) if base.startswith("http") else f"{os.path.dirname(base)}/{href}"
    except ValueError:
        url = ""
    if not url.startswith(URL_SCHEMES):
        raise InputError(f"The asset {href} of a remote item is not a URL: correct the item.")
    return url


def _local_file(href: str, item: Item) -> str:
    """Find an asset on the disk: where its link leads, or under its own name beside the item."""
    lies_on_disk = bool(item.base) and not item.base.startswith(URL_SCHEMES)
    folder = os.path.dirname(item.base) if lies_on_disk else ""
    if href.startswith(URL_SCHEMES):
        path = os.path.join(folder, file_name(href)) if lies_on_disk else ""
    elif href.startswith("file://"):
        path = urllib.request.url2pathname(href.removeprefix("file://"))
    else:
        path = os.path.join(folder, href)
    return os.path.abspath(path) if os.path.isfile(path) and not item.is_fetched else ""


def describe_files(files: Sequence[str], label: str) -> list[BandFile]:
    """List the bands among some files, as the items that lie beside them describe them."""
    bands = []
    for folder in dict.fromkeys(os.path.dirname(file) for file in files):
        beside = {file_name(file): file for file in files_in(folder)}
        for path in [file for file in beside.values() if file_suffix(file) == ".json"]:
            content = _parse(read_metadata(path))
            assets = _raster_assets(content) if _field(content, "stac_version", str) else []
            local = [
                asset._replace(href=beside[file_name(asset.href)])
                for asset in assets
                if file_name(asset.href) in beside
            ]
            bands += _describe_local(Item(content, path, label), assets, local) if local else []
    given = set(files)
    first_accounts = {(band.path, band.index): band for band in reversed(bands) if band.path in given}
    return list(reversed(first_accounts.values()))


def _describe_assets(item: Item, assets: Sequence[_Asset]) -> list[BandFile]:
    layers = [asset for asset in assets if is_ancillary(asset.key)]
    data = [asset for asset in assets if not is_ancillary(asset.key)]
    spectral = [asset for asset in data if band_token(asset.key) or any(COMMON_NAME in band for band in asset.bands)]
    entries = [(asset, index) for asset in spectral or data for index in range(len(asset.bands))]
    labels = [_label(asset, index) for asset, index in entries]
    stated_names = [
        common_name_of(asset.bands[i].get(COMMON_NAME)) or common_name_of(asset.key) for asset, i in entries
    ]
    naming = {key: item.content.get(key) for key in ("id", "collection")}
    metadata = {**_field(item.content, "properties", dict), **naming, COMMON_NAME: stated_names}
    identity = identify(labels, [layer.key for layer in layers], metadata)

    quality = {}
    for layer in reversed(layers):  # Earth Search lists each asset twice, the second time as JPEG 2000
        name = layer.key.removesuffix("-jp2")
        is_operas = name == "mask" and "OPERA_L2_RTC" in file_name(layer.href)
        quality[name] = QualityFile(name, layer.href, "OPERA mask" if is_operas else kind_of(name))

    bands = []
    for position, (asset, index) in enumerate(entries):
        fields = asset.bands[index]
        common_name = identity.common_names[position]
        by_file_name = describe_file(asset.href) if len(asset.bands) == 1 else []
        if len(by_file_name) > 1:
            bands += [
                replace(band, acquired=identity.acquired, quality=tuple(quality.values())) for band in by_file_name
            ]
            continue
        known = by_file_name[0] if by_file_name else BandFile(asset.href, None)
        fill = finite_number(fields.get("nodata"))
        band = BandFile(
            asset.href,
            labels[position],
            product=known.product or identity.product or "STAC item",
            sensor=known.sensor or identity.sensor,
            common_name=common_name or known.common_name,
            calibration=_calibration(fields, identity.calibrations[position] or known.calibration, common_name),
            fill=known.fill if fill is None else fill,
            acquired=identity.acquired or known.acquired,
            quality=tuple(quality.values()),
            units=known.units or identity.units,
            index=index if len(asset.bands) > 1 else None,
            copy_rank=known.copy_rank + asset.key.endswith("-jp2"),
        )
        bands.append(band)
    return bands


def _label(asset: _Asset, index: int) -> str:
    """Name a band as its file would be named in a folder, or else as the item names it."""
    fields = asset.bands[index]
    if len(asset.bands) > 1:
        return _field(fields, "name", str) or _field(fields, COMMON_NAME, str) or f"{asset.key}.{index + 1}"
    token = band_token(file_stem(asset.href))
    is_numbered = token is not None and band_key(token)[1:2].isdigit()
    return (
        token if token and (is_numbered or band_key(token) == band_key(asset.key)) else asset.key.removesuffix("-jp2")
    )


def _calibration(fields: Mapping[str, Any], usual: Calibration | None, common_name: str | None) -> Calibration | None:
    """Take the scale and offset that an asset declares, except Sentinel-2's offset, which only the pixels settle."""
    scale = finite_number(fields.get("scale"))
    if not scale or (usual and usual.doubt == "offset"):
        return usual
    offset = finite_number(fields.get("offset")) or 0.0
    if usual:
        is_sentinel2s = (scale, offset) == (1e-4, -0.1)
        return replace(usual, scale=scale, offset=offset, doubt="offset" if is_sentinel2s else usual.doubt)
    if common_name in REFLECTIVE and scale < 0.01:
        return Calibration(scale, offset, REFLECTANCE, "scale")
    return Calibration(scale, offset, _field(fields, "unit", str) or "the item's physical value")
