"""What earlier releases offered and the package no longer uses. `released.py` leads here."""
