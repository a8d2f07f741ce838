from gravest.cli._main import main

main()
