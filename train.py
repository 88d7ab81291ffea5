"""Run `python train.py --help` for the options. Installed, this is `unfold-train`."""

from unfold.cli.train import main

if __name__ == "__main__":
    main()
