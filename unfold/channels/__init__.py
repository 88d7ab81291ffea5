"""Channel sets, and the transmissions that are drawn over them."""
