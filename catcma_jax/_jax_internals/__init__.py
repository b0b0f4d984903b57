"""Every use of a private or undocumented interface of JAX and XLA.

Any release of JAX may change these. So each is tried before it is relied on, and has a fallback
that is slower or less helpful, but never wrong. No other module may use one, which a test checks.
"""
