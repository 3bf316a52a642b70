from kreservoir.edges.cli import main

raise SystemExit(main())
