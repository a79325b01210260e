"""Bytes in and out: decompression, decoding, limits and whole-or-nothing writes."""
