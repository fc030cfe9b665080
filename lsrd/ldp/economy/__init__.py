"""Economy LSPs (draft-mpls-hpark-hybrid-forwarding): a failure blocks them, and IP carries on."""
