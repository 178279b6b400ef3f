"""Speed and quality beside other stacks. Run `python -m benchmarks`; see docs/performance.md."""
