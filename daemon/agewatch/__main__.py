from agewatch.cli import main

main()
