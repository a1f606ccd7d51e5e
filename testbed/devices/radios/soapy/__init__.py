"""USRPs and other radios behind libSoapySDR. docs/soapy.md explains the method."""
