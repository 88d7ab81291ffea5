"""Run `python train.py --help` for the options. Installed, this is `unfold-train`."""

from unfold_commands import train as main

if __name__ == "__main__":
    main()
