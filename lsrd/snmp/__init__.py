"""The LSR and FTN MIBs (RFCs 3813 and 3814), as a view of the FIB."""
