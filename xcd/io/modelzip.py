"""Reading the zip archives of a model in bounded memory, whatever their headers claim."""

import math
import zipfile
from typing import IO, NamedTuple

import numpy as np

from xcd import limits
from xcd.kernels.checks import require

SMALL_BYTES = 2**26
"""An archive may always unpack to this much, however well it is compressed."""

PIECE_BYTES = 2**22


def unpacked_size(archive: zipfile.ZipFile) -> int:
    """Add up the sizes of the members, beyond which zipfile never reads."""
    return sum(member.file_size for member in archive.infolist())


def check_compression(archive: zipfile.ZipFile, packed_size: int, greatest_ratio: int) -> None:
    """Refuse an archive that is packed far better than a model can be, or in a way that cannot be read in pieces."""
    kinds = {member.compress_type for member in archive.infolist()}
    require(kinds <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}, "it is compressed in an unknown way")
    plausible_size = max(SMALL_BYTES, greatest_ratio * packed_size)
    size = unpacked_size(archive)
    require(size <= plausible_size, f"{packed_size} bytes would unpack to {size}")


class ArrayHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype


def read_array_header(file: IO[bytes], file_size: int) -> ArrayHeader:
    """Read the header of an npy file, and check that just the values that it announces follow."""
    if np.lib.format.read_magic(file) == (1, 0):
        header = ArrayHeader(*np.lib.format.read_array_header_1_0(file))
    else:
        header = ArrayHeader(*np.lib.format.read_array_header_2_0(file))
    announced_size = math.prod(header.shape) * header.dtype.itemsize
    is_plausible = (
        all(0 <= length <= max(file_size, limits.MODEL_BYTES) for length in header.shape) and header.dtype.itemsize > 0
    )
    require(is_plausible and announced_size == file_size - file.tell(), "an array is not what its header says")
    return header


def read_numbers(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Read an npy member that holds numbers, into the layout and byte order that kernels expect."""
    with archive.open(member) as file:
        header = read_array_header(file, member.file_size)
        require(header.dtype.kind in "biuf", f"an array holds {header.dtype} values")
        data = bytearray()
        while piece := file.read(PIECE_BYTES):
            data += piece
    array = np.frombuffer(data, header.dtype).reshape(header.shape, order="F" if header.fortran_order else "C")
    return np.asarray(array, header.dtype.newbyteorder("="), order="C")
