"""How good the images are, on ideal instruments and on faulty ones. It prints the tables of docs/quality.md."""

import argparse

from studies import blur_faults, scans, settings

SECTIONS = {
    **settings.SECTIONS,
    **blur_faults.SECTIONS,
    **scans.SECTIONS,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--size", type=int, default=192, help="of a deblurred image; a slice is half as wide")
    parser.add_argument("--first", type=int, help="run only this many cases of each set")
    parser.add_argument("--seeds", type=int, default=2, help="draws of the noise in the studies of faults")
    parser.add_argument("--every-prior", action="store_true", help="also search the grid of every other prior (slow)")
    parser.add_argument("--quick", action="store_true", help="leave out the grid of weights")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    for name in options.sets:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
