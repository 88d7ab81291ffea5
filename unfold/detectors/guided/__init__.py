"""The guided search: soft APSM layers choose the look-ahead of a narrow K-best."""
