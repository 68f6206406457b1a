"""All that leans on private parts of torch and Transformers. Look here first after an upgrade.

It imports nothing else of ours, and each module names the versions that it was written against.
"""
