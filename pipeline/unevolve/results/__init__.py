"""Private. What result.json, validation.json and the joint result hold, as records; and their files.

docs/outputs.md says what each key means. `record` has the rules that all share, and `run.Result` is the root.
"""
