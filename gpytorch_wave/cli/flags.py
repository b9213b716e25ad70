"""The command's flags. Nothing here imports torch, so that help and usage errors come at once."""

import argparse
from pathlib import Path

from .._choices import WALLS
from . import reading_flags

SOURCE_FORMS = "KIND:bump:X,Y,Z:RADIUS[:AMPLITUDE] or KIND:ring:X,Y,Z:INNER,OUTER[:AMPLITUDE]"
DEFAULT_GRID = "64"
_MAP = "a map: an .npz file with the arrays speed and box"
_IN_SI = "If the recording states its units, numbers in flags are in metres and seconds; otherwise they are in its own."


def demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("demo-fit"), metavar="DIR", help="for the data, the fit and the figures"
    )
    parser.add_argument("--seed", type=int, default=0, help="seeds the layout, the noise and the search")
    _device(parser)


def fit(parser: argparse.ArgumentParser) -> None:
    parser.description = f"{parser.description}\n{_IN_SI}"
    add = parser.add_argument
    add(
        "--sources",
        default="auto",
        metavar="KINDS",
        help="with commas: position, velocity, pulse, point, signal and field; or volume (default: auto)",
    )
    add("--speed", metavar="C|LOW:HIGH|FILE", help=f"the known speed, bounds on it, or {_MAP} (default: estimate it)")
    add(
        "--region",
        metavar="X,Y,Z:X,Y,Z",
        help="the low and high corners of the box to search; or a corner of an oblique image and its two neighbours",
    )
    add("--delay", default="0", metavar="T|auto", help="the time at which the wave starts (default: 0)")
    add("--gains", action="store_true", help="estimate a gain for each sensor")
    add("--noise", choices=["auto", "shared", "per_sensor"], default="auto", help="one noise level, or many")
    add("--spacing", type=float, help="the lattice spacing of a volume (default: the data choose)")
    add("--nonnegative", action="store_true", help="a volume is nowhere negative")
    add("--prior", choices=["auto", "gaussian", "edges"], default="auto", help="that of a volume (default: auto)")
    add("--aperture", metavar="WIDTH[,HEIGHT]", help="for a volume, the size of each element")
    add("--absorption", metavar="A,POWER", help="for a volume, a loss of A × f^POWER decibels over each unit of length")
    add("--series", action="store_true", help="image every frame and wavelength of the file, on one scale")
    add(
        "--response",
        metavar="FILE|auto",
        help="the sensors' impulse response: two columns, such as lag (us) and tap; or an .npz file with lags and taps",
    )
    _dimensions(parser)
    add("--band", metavar="LOW:HIGH", help="the only frequencies to listen to, for pulses and signals")
    add("--wind", metavar="VX,VY,VZ|auto", help="the velocity of a uniform wind, or auto to estimate it")
    box = "the corners of a box of walls, and one or six reflection factors (default: auto, to estimate them)"
    add("--walls", metavar="X,Y,Z:X,Y,Z[:R]", help=box)
    plane = "one wall: a point, the normal into the room, and the reflection factor; repeat it for several"
    add("--wall", action="append", metavar="X,Y,Z:NX,NY,NZ[:R]", help=plane)
    add("--method", choices=["auto", "exact", "svgp"], default="auto", help="the kind of inference")
    add("--likelihood", choices=["gaussian", "student_t"], default="gaussian", help="student_t resists spikes")
    add("--stream", action="store_true", help="FILE is an (n, 5) .npy or HDF5 table, or a folder of them, left on disk")
    add("--checkpoint", type=Path, metavar="FILE", help="save the progress here, and resume from it")
    _device(parser)
    add("--seed", type=int, default=0, help="seeds the search (default: 0)")
    add("--json", action="store_true", help="print one JSON object instead of text")
    add("--out", type=Path, metavar="DIR", help="for fit.npz, tables and figures (default: FILE's name plus -fit)")
    add("--no-figures", action="store_true", help="draw no figures")
    reading_flags.add(parser)


def predict(parser: argparse.ArgumentParser) -> None:
    parser.description = f"{parser.description}\n{_IN_SI}"
    add = parser.add_argument
    add("file", metavar="FIT", type=Path, help="a saved fit, such as the fit.npz that `fit` writes, or its folder")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--points", type=Path, metavar="FILE", help="rows of x, y, z; see --length-unit")
    where.add_argument("--grid", metavar="N|NX,NY,NZ", help="nodes along each axis (default: an image's own, else 64)")
    add("--box", metavar="X,Y,Z:X,Y,Z", help="the grid's corners (default: an image's region, else around the sources)")
    add("--quantity", metavar="NAMES", help="of position (u0), velocity (v0) and field (default: the first two)")
    add("--time", type=float, help="the time of the field; implies --quantity field")
    add("--times", metavar="START:STOP", help="the span of a .wav or a .gif (default: that of a room's recording)")
    add("--sample-rate", type=float, metavar="HZ", help="that of a .wav (default: that of a room's recording)")
    add("--frames", type=int, metavar="N", help="their number in a .gif (default: 60)")
    formats = "a .csv, a .npz, a .vti for ParaView, a .tif for ImageJ, a .wav of --points, or a .gif of a flat --box"
    add("--out", type=Path, required=True, metavar="FILE", help=formats)
    _device(parser)
    reading_flags.add_for_points(parser)


def simulate(parser: argparse.ArgumentParser) -> None:
    wave = parser.add_mutually_exclusive_group(required=True)
    wave.add_argument("--case", choices=["ring", "mix"], help="one of the paper's test cases")
    wave.add_argument(
        "--source",
        action="append",
        help=f"{SOURCE_FORMS}, where KIND is position or velocity; repeat it for several sources",
    )
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="the CSV file to write: x,y,z,t,value")
    add("--speed", metavar="C|FILE", help=f"the wave speed, or {_MAP} (needed with --source)")
    add("--box", default="0,0,0:1,1,1", metavar="X,Y,Z:X,Y,Z", help="low and high corners (default: the unit cube)")
    add(
        "--sensors",
        default="30",
        metavar="COUNT|FILE",
        help="a count for a Latin hypercube (default: 30), or a file of x, y, z rows",
    )
    add("--duration", type=float, help="length of the record (default: the time to cross 3/4 of the box)")
    add("--samples", type=int, default=75, help="samples per sensor, from time 0 (default: 75)")
    add("--noise", type=float, help="standard deviation of the noise (default: the case's, else 0)")
    add("--seed", type=int, default=0, help="seeds the layout and the noise (default: 0)")
    add("--spacing", type=float, help="distance between nodes (default: the longest side over 230, at order 2)")
    add("--order", type=int, choices=[2, 4, 8], default=2, help="of the differences in space (default: 2)")
    add("--courant", type=float, default=0.575, help="speed × time step / spacing, at order 2 (default: 0.575)")
    add("--walls", choices=WALLS, default="absorbing", help="the boundary condition (default: absorbing)")
    add("--snapshots", metavar="T,T,...", help="also write the field at these times, to FILE.snapshots.npz")
    add("--dtype", choices=["float32", "float64"], default="float32", help="precision of the grid")
    _device(parser)
    add("--compile", action=argparse.BooleanOptionalAction, help="use torch.compile (default: where it pays)")
    _dimensions(parser)
    reading_flags.add_for_points(parser)


def reproduce(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("study"), metavar="DIR", help="for the results; a rerun resumes there")
    add("--data", type=Path, metavar="DIR", help="the authors' files, in folders ring and mix (default: simulate)")
    add("--quick", action="store_true", help="a coarser grid, four layouts and two numbers of sensors")
    add("--seed", type=int, default=0, help="seeds the layouts, the noise and the search (default: 0)")
    _device(parser)


def _dimensions(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dimensions", type=int, choices=[2, 3], default=3, help="2 for waves in x and y (default: 3)")


def _device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="a torch device, such as cuda (default: cpu)")
