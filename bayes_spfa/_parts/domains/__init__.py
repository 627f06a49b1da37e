"""Several abilities, each measured by the responses of one domain."""
