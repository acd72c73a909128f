"""Kernels, records, sparse factors, the tape and the stages."""
