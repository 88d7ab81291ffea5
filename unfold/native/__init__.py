"""The compiled CPU library. The torch code is its definition, and the folders here mirror it."""
