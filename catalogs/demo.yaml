# Data sets that need no files.

demo-atmosphere:
  synthetic: {members: 31}
