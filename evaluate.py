"""Run `python evaluate.py --help` for the options. Installed, this is `unfold-evaluate`."""

from unfold.cli.evaluate import main

if __name__ == "__main__":
    main()
