from ssstream.cli.main import main

main()
