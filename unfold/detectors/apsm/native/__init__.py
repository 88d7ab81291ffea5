"""The fused CPU back end. The torch layers are the definition that it follows."""
