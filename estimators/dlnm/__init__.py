"""The cross-basis DLNM whose dimensions are chosen by QAIC or QBIC."""
