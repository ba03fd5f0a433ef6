"""The cross-basis DLNM: with fixed bases, or with dimensions chosen by QAIC or QBIC."""
