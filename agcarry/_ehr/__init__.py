"""Readers that map standard EHR exports onto episodes and subjects."""
