"""The implementation, as the stages of a compiler. Nothing here is public: see docs/architecture.md."""
