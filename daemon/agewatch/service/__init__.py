"""The daemon: what joins the sources, the store, the ledger and the outputs."""
