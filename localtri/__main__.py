from localtri.cli.main import main

main()
