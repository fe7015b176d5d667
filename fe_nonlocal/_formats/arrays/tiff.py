"""TIFF pictures and stacks, through tifffile."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fe_nonlocal._formats.arrays import geotiff, picture, tiff_metadata
from fe_nonlocal._formats.arrays.array_file import ArrayFile, Colour, full_scale_of
from fe_nonlocal._formats.arrays.lengths import Calibration, in_common_unit
from fe_nonlocal._formats.arrays.limits import Refusal, check_real, check_size
from fe_nonlocal._formats.arrays.tiff_axes import Axes, assign_roles, find_stack

_PHOTOMETRIC = {"grey": "minisblack", "channels": "minisblack", "rgb": "rgb", "cmyk": "separated"}
# Values of the tag ExtraSamples.
_PREMULTIPLIED_ALPHA = 1
_ALPHA = 2
_MASK = 4  # a value of the tag NewSubfileType
_OME_TYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")


@dataclass(frozen=True)
class TiffLayout:
    axes: Axes
    options: dict[str, Any]  # for tifffile.imwrite
    orientation: int = 1
    inverted: bool = False
    premultiplied: bool = False


def read(path: Path) -> ArrayFile:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series, axes = find_stack(tiff)
        page = series[0].keyframe
        # ImageJ's palettes are only a way to display measured grey values.
        has_palette = _photometric(page) == "palette" and not tiff.is_imagej
        check_size((*axes.shape, 3) if has_palette else axes.shape)
        check_real(series[0].dtype)
        _check_complete(series, tiff.filehandle.size)
        pixels = axes.to_pixels(np.stack([part.asarray() for part in series]))

        xml = tiff_metadata.ome_xml(tiff, series)
        options = tiff_metadata.write_options(
            tiff, page, _photometric(page), axes, None if has_palette else xml
        )
        file = (
            _from_palette(pixels, page, axes, options)
            if has_palette
            else _from_samples(pixels, page, axes, options)
        )
        valid = _valid_pixels(tiff, path)
        # A palette's no-data value is an index, so the colours need a mask in its place.
        if has_palette and (no_data := geotiff.no_data_sample(page, pixels)) is not None:
            valid = (pixels[..., 0] != no_data) & (True if valid is None else valid)
        notices = []
        if series[0].is_pyramidal or any(
            part.keyframe.is_reduced for part in tiff.series if part not in series
        ):
            notices.append("its smaller previews are left out")
        if tiff.is_ome and "description" not in options:
            notices.append("its OME metadata do not fit the result, and are left out")
        affine = geotiff.affine(page)
        if affine is None and (world_file := geotiff.world_file(path)):
            affine = geotiff.world_affine(world_file)
            file.layout.options["extratags"].append(geotiff.transformation_tag(affine))
            notices.append(
                f"its position is that in {world_file.name}; a TIFF result holds it in its own tags"
            )
        calibration = tiff_metadata.stated_calibration(tiff, page, xml, affine)
        if calibration.unknown_unit is not None:
            notices.append(f"its unit {calibration.unknown_unit!r} is no known length, and is not converted")
        is_placed = affine is not None and len(axes.space) == 2 and file.layout.orientation == 1
        return replace(
            _calibrated(_with_mask(file, valid), axes, calibration),
            frames=axes.describe_frames(),
            affine=affine if is_placed else None,
            is_placed=is_placed,
            reference_system=geotiff.reference_system(page),
            extras=tiff_metadata.names_of_extras(tiff, page, affine),
            notices=tuple(notices),
        )


def _valid_pixels(tiff: Any, path: Path) -> np.ndarray | None:
    """By GDAL's mask, which is a page of its own or a file beside this one."""
    import tifffile

    masks = [part for part in tiff.series if part.keyframe.is_mask and not part.keyframe.is_reduced]
    beside = path.with_name(f"{path.name}.msk")
    if masks:
        return np.squeeze(np.stack([part.asarray() for part in masks])) != 0
    return tifffile.imread(beside, key=0) != 0 if beside.is_file() else None


def _with_mask(file: ArrayFile, valid: np.ndarray | None) -> ArrayFile:
    if valid is None:
        return file
    if len(file.layout.axes.frames + file.layout.axes.space) > 2 or valid.ndim > 2:
        raise Refusal("it has a mask and several pages; save them as separate files")
    valid = picture.turn_upright(np.atleast_3d(valid), file.layout.orientation).reshape(file.spatial_shape)
    values = file.values.copy()
    values[~valid] = np.nan
    return replace(file, values=values, masked=file.values)


def _from_samples(pixels: np.ndarray, page: Any, axes: Axes, options: dict[str, Any]) -> ArrayFile:
    has_alpha = bool(page.extrasamples) and page.extrasamples[-1] in (_PREMULTIPLIED_ALPHA, _ALPHA)
    layout = TiffLayout(
        axes,
        options,
        _orientation(page),
        inverted=options["photometric"] == "miniswhite" and pixels.dtype.kind in "bu",
        premultiplied=has_alpha and page.extrasamples[-1] == _PREMULTIPLIED_ALPHA,
    )
    full_scale = 2**page.bitspersample - 1 if pixels.dtype.kind == "u" else 1
    file = _from_pixels(pixels, page, layout, full_scale, has_alpha)
    values = file.values
    no_data = geotiff.no_data_sample(page, pixels)
    if no_data is not None:
        colours = picture.turn_upright(pixels[..., :-1] if has_alpha else pixels, layout.orientation)
        values[(colours == no_data).reshape(values.shape)] = np.nan
    if layout.premultiplied:
        opacity = _opacity(file)
        values = values / np.where(opacity > 0, opacity, 1)
    return replace(file, values=1 - values if layout.inverted else values, no_data=no_data)


def _from_palette(indices: np.ndarray, page: Any, axes: Axes, options: dict[str, Any]) -> ArrayFile:
    if axes.channels:
        raise Refusal("it has both a palette and further channels; save it as RGB")
    pixels = _apply_palette(indices, page.colormap)
    is_grey = pixels.shape[-1] == 1
    if not is_grey:
        axes = assign_roles((*axes.shape, 3), axes.letters + "S")
    options = options | {
        "photometric": "minisblack" if is_grey else "rgb",
        "colormap": None,
        "metadata": {"axes": axes.letters},
        "bitspersample": None,
        "extratags": [tag for tag in options["extratags"] if tag[0] != geotiff.NO_DATA],
    }
    return _from_pixels(
        pixels, page, TiffLayout(axes, options, _orientation(page)), full_scale_of(pixels.dtype)
    )


def _from_pixels(
    pixels: np.ndarray, page: Any, layout: TiffLayout, full_scale: int, has_alpha: bool = False
) -> ArrayFile:
    return picture.from_pixels(
        pixels,
        _colour(layout.options["photometric"], pixels.shape[-1] - has_alpha),
        layout=layout,
        orientation=layout.orientation,
        has_alpha=has_alpha,
        full_scale=full_scale,
        icc_profile=page.iccprofile,
        dpi=tiff_metadata.dpi(page),
    )


def _calibrated(file: ArrayFile, axes: Axes, calibration: Calibration) -> ArrayFile:
    if not calibration.sizes:
        return file
    sizes = [calibration.sizes.get(axes.letters[axis], math.nan) for axis in axes.space]
    if picture.is_transposed(file.layout.orientation):
        sizes[-2:] = sizes[-1], sizes[-2]
    return replace(file, voxel_sizes=tuple(sizes), metres_per_unit=calibration.metres_per_unit)


def check(like: ArrayFile) -> None:
    if len(like.spatial_shape) == 1:
        raise Refusal("TIFF cannot hold a signal; use .csv or .npy")


def write(path: Path, values: np.ndarray, like: ArrayFile) -> None:
    import tifffile

    layout = like.layout if isinstance(like.layout, TiffLayout) else _converted_layout(like)
    valid = None
    if like.masked is not None:
        valid = ~np.atleast_3d(np.isnan(values)).all(axis=-1, keepdims=True)
        values = np.where(np.isnan(values), like.masked, values)
    if layout.inverted:
        values = 1 - values
    if layout.premultiplied:
        values = values * _opacity(like)
    if like.no_data is None:
        pixels = picture.to_pixels(values, like, like.dtype, like.full_scale)
    else:
        is_void = np.isnan(values)
        pixels = picture.to_pixels(np.where(is_void, 0, values), like, like.dtype, like.full_scale)
        colours = pixels[..., 0] if like.channel_axis is None else pixels[..., : values.shape[-1]]
        geotiff.mark_no_data(colours, is_void, like.no_data)
    tags = [
        (picture.ORIENTATION_TAG, "H", 1, layout.orientation, False),
        *layout.options.get("extratags", ()),
    ]
    options: dict[str, Any] = layout.options | {"extratags": tags}
    tifffile.imwrite(
        path,
        layout.axes.to_stored(picture.turn_back(pixels, layout.orientation)),
        iccprofile=like.icc_profile,
        **options,
    )
    if valid is not None:
        mask = picture.turn_back(valid, layout.orientation)[..., 0]
        tifffile.imwrite(
            path,
            mask,
            append="force",  # type: ignore[arg-type]  # also after ImageJ and OME pages
            photometric="mask",
            subfiletype=_MASK,
            compression="zlib",
            metadata=None,
        )


def _check_complete(series: list[Any], file_size: int) -> None:
    # tifffile would fill some missing pages and strips with zeros.
    for part in series:
        if part.is_multifile:
            raise Refusal("its data is spread over several files; save it as one stack")
        for page in part:
            if page is None or max(np.add(page.dataoffsets, page.databytecounts)) > file_size:
                raise EOFError("it ends early")


def _photometric(page: Any) -> str:
    name = getattr(page.photometric, "name", str(page.photometric)).lower()
    if name == "ycbcr" and "JPEG" in page.compression.name:
        return "rgb"  # The JPEG decoder converts it.
    if name not in ("minisblack", "miniswhite", "palette", "rgb", "separated"):
        raise Refusal(f"its colour space {name} is not supported; save it as grey or RGB")
    return name


def _colour(photometric: str, channels: int) -> Colour:
    known: dict[tuple[str, int], Colour] = {("rgb", 3): "rgb", ("separated", 4): "cmyk"}
    return "grey" if channels == 1 else known.get((photometric, channels), "channels")


def _apply_palette(indices: np.ndarray, colormap: np.ndarray) -> np.ndarray:
    # Palettes have 16 bits, but most hold 8-bit colours times 256 or 257, and some hold them unscaled.
    if colormap.max() < 256:
        colormap = colormap.astype(np.uint8)
    elif not (colormap % 256).any() or not (colormap % 257).any():
        colormap = (colormap >> 8).astype(np.uint8)
    if (colormap == colormap[0]).all():
        colormap = colormap[:1]
    return colormap.T.take(indices[..., 0], axis=0)


def _opacity(file: ArrayFile) -> np.ndarray:
    assert file.alpha is not None
    return (file.alpha[..., 0] if file.channel_axis is None else file.alpha) / file.full_scale


def _orientation(page: Any) -> int:
    return int(page.tags.valueof(picture.ORIENTATION_TAG, 1))


def _converted_layout(like: ArrayFile) -> TiffLayout:
    channels = (1 if like.channel_axis is None else like.values.shape[-1]) + (like.alpha is not None)
    options: dict[str, Any] = {"photometric": _PHOTOMETRIC[like.colour]}
    shape = like.spatial_shape
    letters = "ZYX"[-len(shape) :]
    sizes = _ome_sizes(like, letters)
    if like.frames is not None:
        shape = (like.frames.size, *shape)
        letters = "T" + letters
    if channels > 1:
        options["planarconfig"] = "contig"
        shape = (*shape, channels)
        letters += "S"
    if like.alpha is not None:
        options["extrasamples"] = [_ALPHA]
    if like.dpi and min(like.dpi) > 0:
        options |= {"resolution": like.dpi, "resolutionunit": "inch"}
    if sizes or like.frames:
        options |= {"ome": like.dtype.name in _OME_TYPES, "metadata": {"axes": letters} | sizes}
    return TiffLayout(assign_roles(shape, letters), options)


def _ome_sizes(like: ArrayFile, letters: str) -> dict[str, Any]:
    sizes = like.voxel_sizes
    if sizes is None or (set(sizes) == {1} and like.metres_per_unit is None):
        return {}
    unit = "reference frame"  # OME's name for an unknown one
    if like.metres_per_unit is not None:
        sizes, unit = in_common_unit(sizes, like.metres_per_unit)
    attributes: dict[str, Any] = {f"PhysicalSize{letter}Unit": unit for letter in letters}
    return attributes | {f"PhysicalSize{letter}": size for letter, size in zip(letters, sizes, strict=True)}
